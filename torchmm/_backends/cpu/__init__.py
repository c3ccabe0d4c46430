"""Machine code for the CPU: formulas through LLVM, and hand-written loops through numba."""
