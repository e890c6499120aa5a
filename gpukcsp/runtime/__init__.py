"""The machine: time, memory, devices, threads, compilation, child processes, workers and safe writes."""
