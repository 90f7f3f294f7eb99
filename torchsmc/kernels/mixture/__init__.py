"""The Gibbs samplers of conjugate mixtures, whose rows have categorical and Gaussian parts."""

from typing import Any

from torchsmc.kernels.compiler import FAST_MATH, kernel

# These kernels allocate nothing, and counting references to their many arrays would cost more
# than their arithmetic.
_LEAN: dict[str, Any] = {"allocates": False, "fastmath": FAST_MATH, "no_cfunc_wrapper": True}
lean = kernel(**_LEAN)
inner = kernel(**_LEAN, no_cpython_wrapper=True)
inlined = kernel(**_LEAN, no_cpython_wrapper=True, forceinline=True)
