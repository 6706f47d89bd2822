"""Several objectives: `pareto`, which is many searches of one number each."""
