#!/usr/bin/env bash
# Builds the Debian package from this checkout on the board itself, and installs or upgrades to it.
set -euo pipefail
umask 022

usage="Usage: sudo $0 [--name 'What the neighbours see'] [--wheels FOLDER]"
fail() { echo "$1" >&2; exit "${2:-1}"; }

name=
while (($#)); do
    case $1 in
    -h | --help) echo "$usage"; exit ;;
    --name) [[ -n ${2-} ]] || fail "$usage" 2; name=$2 ;;
    --wheels)
        [[ -d ${2-} ]] || fail "--wheels needs a folder. $usage" 2
        PIP_FIND_LINKS=$(realpath "$2")
        export PIP_FIND_LINKS PIP_NO_INDEX=1
        ;;
    *) fail "$usage" 2 ;;
    esac
    shift 2
done

((EUID == 0)) || fail "This needs root. $usage"
[[ -d /run/systemd/system ]] || fail "This system does not run systemd."
[[ $(getconf LONG_BIT) == 64 ]] || fail "coopgrid needs a 64-bit system; install the 64-bit edition of the OS."
/usr/bin/python3 -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "coopgrid needs Python 3.11 or later with venv: sudo apt install python3-venv"

checkout=$(dirname "$(dirname "$(realpath "$0")")")
export TMPDIR=/var/tmp # /tmp may be in memory.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"

echo "Building the package"
/usr/bin/python3 -m venv "$work/venv"
"$work/venv/bin/pip" install --quiet --disable-pip-version-check --no-cache-dir --no-compile --require-hashes \
    --only-binary :all: -r "$checkout/requirements.txt"
"$work/venv/bin/python" -B "$checkout/packaging/deb.py" --into "$work"
# With a name, the home starts from files to edit, and not from the set-up page.
if [[ -n $name && ! -e /etc/coopgrid/home.toml ]]; then
    (cd "$checkout" && "$work/venv/bin/python" -B -m controller init /etc/coopgrid --name "$name" --state-dir /var/lib/coopgrid)
fi
apt-get install --yes --reinstall "$work"/coopgrid_*.deb
