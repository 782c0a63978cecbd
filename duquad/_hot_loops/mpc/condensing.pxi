# Condensing: a controller's QP from its stages.
