"""The compiled filter: a `lattice`, each interval's `mesh`, its `jumps`, their `series`, and the two `passes`."""
