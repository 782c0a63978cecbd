"""The worst case of the active-set loop: what it proves, and how long that takes."""
