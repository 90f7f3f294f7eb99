"""The Gibbs samplers of conjugate mixtures, whose rows have categorical and Gaussian parts."""

from torchsmc.kernels.runtime import FAST_MATH, kernel

# These kernels allocate nothing, and counting references to their many arrays would cost more
# than their arithmetic.
lean = kernel(_nrt=False, fastmath=FAST_MATH, no_cfunc_wrapper=True)
inner = kernel(_nrt=False, fastmath=FAST_MATH, no_cfunc_wrapper=True, no_cpython_wrapper=True)
inlined = kernel(
    _nrt=False, fastmath=FAST_MATH, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True
)
