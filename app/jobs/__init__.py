"""Long computations, which a worker runs apart from any process that enrols."""
