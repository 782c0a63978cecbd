"""Whether a plant under the certified C stays in a region, and a region in which it does."""
