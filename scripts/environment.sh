# Sourced by `demo` and `test`, at the top of the checkout. Set PYTHON to choose the interpreter.

# uv installs no byte code, so without this each new process would parse every module again.
unset PYTHONDONTWRITEBYTECODE

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11 python}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "jlann needs Python 3.11 or later. Install it, or name it in PYTHON." >&2
    return 1
}

# install_once NAME PIP_ARGUMENTS...: make .venv if need be, and install into it unless NAME was
# installed under the present pyproject.toml.
install_once() {
    stamp=".venv/installed-$1"
    shift
    if [ ! -x .venv/bin/pip ] || ! .venv/bin/python -c '' 2>/dev/null; then
        python=$(find_python)
        "$python" -m venv --clear .venv
    fi
    if ! { pwd -P; cat pyproject.toml; } | cmp -s - "$stamp"; then
        echo "Installing into .venv, which is needed only once." >&2
        pip=".venv/bin/python -m pip install --quiet --disable-pip-version-check"
        # uv is many times quicker, but does not read pip's settings, such as a mirror's address.
        { $pip uv && .venv/bin/uv pip install --quiet --python .venv "$@"; } || $pip "$@"
        { pwd -P; cat pyproject.toml; } >"$stamp"
    fi
}
