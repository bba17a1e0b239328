"""From a Pulseq file's repetitions and readouts to the plan of its slices or its volume."""
