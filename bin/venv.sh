# Sourced by the scripts beside it. Whatever it prints goes to stderr.
root=$(dirname "$(dirname "$(readlink -f "$0")")")
venv=$root/.venv

# A distribution builds Python with the compiler's profile-guided tuning. pyenv does not, which makes it much slower.
system_build_of() {
    system=/usr/bin/python$("$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    if "$system" -c 'import ensurepip' 2>/dev/null; then echo "$system"; else echo "$1"; fi
}

find_python() {
    for candidate in ${PYTHON:-python3 python3.14 python3.13 python3.12 python3.11}; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            if [ -n "${PYTHON-}" ]; then echo "$candidate"; else system_build_of "$candidate"; fi
            return
        fi
    done
    echo "Reflector needs Python 3.11 or newer; set PYTHON to one." >&2
    return 1
}

# Installs each pinned list unless this checkout has it already; a cut-short install leaves no stamp.
ensure_venv() {
    for list; do
        wanted=$(echo "$root" | cat - "$root/pyproject.toml" "$root/$list" | cksum)
        stamp=$venv/$list.installed
        [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ] && continue
        echo "Installing $list into $venv (once; a minute or so)..." >&2
        if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
            python=$(find_python)
            "$python" -m venv --clear "$venv" >&2
        fi
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check \
            --requirement "$root/$list" --constraint "$root/requirements.txt" --editable "$root" </dev/null >&2
        echo "$wanted" >"$stamp"
    done
}
