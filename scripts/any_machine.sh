# shellcheck shell=bash
# Lets `mpiexec -n 2` run a small job on this machine, for the scripts that source this file.
# These are variables and not flags, so that Open MPI 4 and 5 and MPICH take one command line.

# Open MPI refuses root, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe
# Ranks that share a core must give it up while they wait.
export OMPI_MCA_hwloc_base_binding_policy=none PRTE_MCA_hwloc_default_binding_policy=none
export OMPI_MCA_mpi_yield_when_idle=1
# Shared memory is enough, and the search for network hardware is slow and may print warnings.
export OMPI_MCA_pml=ob1 OMPI_MCA_btl=self,vader
