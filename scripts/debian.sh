# shellcheck shell=bash
# Debian's packages, for the scripts that source this file.

# shellcheck disable=SC2034
DEBIAN_PACKAGES=(
    python3-venv python3-petsc4py-real python3-slepc4py-real python3-mpi4py openmpi-bin
    python3-numpy python3-scipy python3-h5py python3-matplotlib
    libopenblas0-pthread # Without it apt picks the slow reference BLAS.
)

# Print those of the named packages that are not installed, one a line.
apt_missing() {
    local package
    for package; do
        [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] ||
            echo "$package"
    done
}

# Install those of the named packages that are missing, as root or through sudo.
apt_install() {
    local missing as_root=()
    mapfile -t missing < <(apt_missing "$@")
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "setup: root or sudo is needed for: apt-get install ${missing[*]}" >&2
            return 1
        fi
        as_root=(sudo)
    fi
    echo "setup: installing ${missing[*]}" >&2
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq
        -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3)
    # One unreachable third-party source fails the update; the install tells whether it matters.
    "${apt[@]}" update >&2 || true
    "${apt[@]}" install --yes --no-install-recommends "${missing[@]}" >/dev/null
}
