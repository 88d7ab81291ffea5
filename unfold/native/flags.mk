# The compiler's flags, for both the Makefile and setup.py. entry.cpp is compiled once for each set.
FLAGS := -std=c++17 -O3 -g0 -ffp-contract=fast -fno-math-errno -Wno-psabi -Wno-unknown-pragmas -Iunfold/native
FLAGS_avx2 := -funroll-loops -mavx2 -mfma
FLAGS_avx512 := -funroll-loops -mavx512f -mavx512dq -mfma
