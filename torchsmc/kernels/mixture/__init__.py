"""The Gibbs samplers of conjugate mixtures, whose rows have categorical and Gaussian parts."""

from torchsmc.kernels.compiler import FAST_MATH, kernel, subroutine

# These kernels allocate nothing, and counting references to their many arrays would cost more
# than their arithmetic.
lean = kernel(allocates=False, fastmath=FAST_MATH)
inner = subroutine(allocates=False, fastmath=FAST_MATH)
inlined = subroutine(allocates=False, fastmath=FAST_MATH, forceinline=True)
