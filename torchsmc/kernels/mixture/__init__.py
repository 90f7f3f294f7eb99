"""The Gibbs samplers of conjugate mixtures, whose rows have categorical and Gaussian parts."""

from torchsmc.kernels.compiler import FAST_MATH, kernel

# These kernels allocate nothing, and counting references to their many arrays would cost more
# than their arithmetic.
lean = kernel(allocates=False, fastmath=FAST_MATH, no_cfunc_wrapper=True)
inner = kernel(allocates=False, fastmath=FAST_MATH, no_cfunc_wrapper=True, no_cpython_wrapper=True)
inlined = kernel(
    allocates=False,
    fastmath=FAST_MATH,
    no_cfunc_wrapper=True,
    no_cpython_wrapper=True,
    forceinline=True,
)
