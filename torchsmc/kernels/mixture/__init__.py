"""The Gibbs samplers of conjugate mixtures, whose rows have categorical and Gaussian parts.

A model that lacks a part passes None for it, so that its code is not compiled. Only the part's own
module may therefore look inside it.
"""

from torchsmc.kernels.compiler import FAST_MATH, kernel, subroutine

# These kernels allocate nothing, and counting references to their many arrays would cost more
# than their arithmetic.
lean = kernel(allocates=False, fastmath=FAST_MATH)
inner = subroutine(allocates=False, fastmath=FAST_MATH)
inlined = subroutine(allocates=False, fastmath=FAST_MATH, forceinline=True)
of_part = subroutine(allocates=False, fastmath=FAST_MATH, optional=True)
inlined_of_part = subroutine(allocates=False, fastmath=FAST_MATH, optional=True, forceinline=True)
