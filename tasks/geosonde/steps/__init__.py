"""One module a task. Each reads its inputs, calls the physics and writes its outputs."""
