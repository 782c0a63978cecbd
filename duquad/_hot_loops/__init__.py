"""The compiled modules beside `duquad._kernels`. They use each other through their .pxd files."""
