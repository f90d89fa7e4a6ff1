"""Tasks, the graph, clusters and the run store."""
