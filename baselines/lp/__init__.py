"""The paper's LP, its decomposition into matchings, its schedulers, and their guarantee."""
