"""What the GPU and TPU compilers make of a generation. Nothing runs, so nothing is timed."""
