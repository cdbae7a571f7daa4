"""Live TRIQS objects: Green's functions, and the solvers cthyb, ctseg and ctint.

Importing this needs no TRIQS.
"""

from ._denoising import denoise_gf
from ._processing import PostProcessed, post_process
from ._runs import solve_bins

__all__ = ["PostProcessed", "denoise_gf", "post_process", "solve_bins"]
