"""The machine: padding, batching, threads, precision and compiling."""
