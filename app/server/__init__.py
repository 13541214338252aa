"""The web application, assembled from each package's routes, and the process that serves it."""
