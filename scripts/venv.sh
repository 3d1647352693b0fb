# Sourced by the other scripts: `use_venv FOLDER REQUIREMENT` makes or reuses a virtualenv.

find_python() {
    for python in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11 python; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            return
        fi
    done
    echo "sigguard needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    exit 1
}

use_venv() {
    # A virtualenv does not survive a move, so the stamp holds the folder too.
    stamp="$PWD $(cksum <pyproject.toml)"
    if [ "$(cat "$1/stamp" 2>/dev/null)" != "$stamp" ]; then
        find_python
        echo "Installing into $1 ..." >&2
        "$python" -m venv --clear "$1"
        "$1/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$2"
        echo "$stamp" >"$1/stamp"
    fi
    PATH="$PWD/$1/bin:$PATH"
}
