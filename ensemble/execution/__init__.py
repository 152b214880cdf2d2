"""Running the work: plans make tasks, a driver hands them to a back end, workers commit parts."""
