"""Bounds on input, set well above real use, so that an absurd request fails at once."""

SIDE = 2_000_000
"""Rows or columns of an image."""

PIXELS = 200_000_000_000
"""Rows times columns of an image."""

BANDS = 4096
"""Bands of an image, or layers of a stack."""

BLOCKS = 1_000_000
"""Chunks of an image."""

FILE_BLOCK_BYTES = 2**31
"""One decoded tile or strip of a file, which GDAL must hold whole."""

WINDOW = 255
"""Side of a moving window, in pixels."""

CLASSES = 254
"""Classes in labels; 255 is no data."""

SAMPLES = 5_000_000
"""Training pixels."""

MODEL_BYTES = 2**30
"""Unpacked size of a model file."""

SEED = 2**31 - 1
"""A seed, which scikit-learn keeps in 32 bits."""

HALO = 512
"""Pixels that a user's own windowed function may look away."""
