"""Given a few drivers, the names are independent.

Every question that uses this takes the same three steps, and differs only in the fourth:

1. `drivers.find_drivers` splits a model into the drivers and the names that they drive.
2. The drivers' weighted cases are listed: all of them if they are static (`static.py`), and sampled
   paths if they move (`sampling.py`).
3. `marginals.Marginals` gives each name's distribution in each case. Where there are no drivers
   left, `side_by_side.py` gives it to the relative accuracy that exact answers promise.
4. The question combines the names: by convolution, by Fourier inversion, by the product rule of the
   k-th default, or by an adjoint.
"""
