#!/bin/sh
# The image's kernels are compiled for x86-64-v3, which nearly every processor since 2013 runs.
# On any other, mrstat finds no match in its cache and compiles for the processor at hand.
level_3=yes
for feature in avx2 bmi1 bmi2 f16c fma movbe abm xsave; do
    grep -qw "$feature" /proc/cpuinfo 2>/dev/null || level_3=
done
if [ -n "$level_3" ] && [ -z "${NUMBA_CPU_NAME:-}" ]; then
    export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
fi
exec "$@"
