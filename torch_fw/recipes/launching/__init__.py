"""Many runs: sweeps, on this machine or on Slurm."""
