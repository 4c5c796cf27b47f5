"""The tests run side by side on small matrices, where more BLAS threads only get in the way."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
