#!/bin/bash
# DC-FW and the Frank-Wolfe baseline on one GPU each. From an environment that has torch-fw:
#
#     sbatch --partition=YOURS examples/cifar.sbatch cifar10_cnn data.root=FOLDER
#
# What follows the recipe goes to `torch-fw train`. Without data.root the nodes download CIFAR.
#SBATCH --job-name=torch-fw
#SBATCH --array=0-1
#SBATCH --ntasks=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=torch-fw-%A_%a.log

recipe=${1:-cifar10_cnn}
optimizers=(dcfw frank_wolfe)
optimizer=${optimizers[SLURM_ARRAY_TASK_ID]}

# From Slurm 22.05, some versions of srun do not inherit --cpus-per-task from sbatch.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" torch-fw train "$recipe" "optimizer.name=$optimizer" "${@:2}" \
    --out "runs/$(basename "$recipe" .yaml)/$optimizer"
status=$?

# Two minutes before the limit, the run writes a checkpoint and stops. The same command resumes it.
if ((status == 128 + $(kill -l USR1))); then
    exec scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
fi
exit "$status"
