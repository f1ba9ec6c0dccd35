#!/usr/bin/env bash
# Installs or upgrades coopgrid from this checkout, on Debian or Raspberry Pi OS 12 or later.
# It never replaces a configuration, a key or a ledger, so it is safe to run again.
set -euo pipefail
umask 022

usage="Usage: sudo $0 [--name 'What the neighbours see'] [--wheels FOLDER]"
fail() { echo "$1" >&2; exit "${2:-1}"; }

name=$(uname -n)
pip_source=()
while (($#)); do
    case $1 in
    -h | --help) echo "$usage"; exit ;;
    --name) [[ -n ${2-} ]] || fail "$usage" 2; name=$2 ;;
    --wheels) [[ -d ${2-} ]] || fail "--wheels needs a folder. $usage" 2; pip_source=(--no-index --find-links "$2") ;;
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
prefix=/opt/coopgrid
pip_install() {
    "$prefix/bin/pip" install --quiet --disable-pip-version-check --no-cache-dir "${pip_source[@]}" "$@"
}

# Stopping releases the inverter while the old code is whole. A failed download starts the old version again.
if [[ $(systemctl is-active coopgrid) =~ ^(active|activating)$ ]]; then
    echo "Stopping coopgrid until this is done"
    systemctl stop coopgrid
    trap 'systemctl start coopgrid' EXIT
fi

echo "Installing into $prefix"
# Its pip is missing at first, and again after the system has moved to a newer Python.
"$prefix/bin/python" -c 'import pip' 2>/dev/null || /usr/bin/python3 -m venv --clear "$prefix"
pip_install --require-hashes --only-binary :all: -r "$checkout/requirements.txt"
pip_install --no-build-isolation --no-deps --force-reinstall "$checkout"
rm -rf "$prefix/docs"
cp -r --no-preserve=mode "$checkout/docs" "$prefix/docs"
install -D -m 755 "$checkout/systemd/coopgrid.sh" /usr/local/bin/coopgrid
install -m 644 "$checkout"/systemd/*.service /etc/systemd/system/
systemctl daemon-reload

getent passwd coopgrid >/dev/null ||
    useradd --system --user-group --home-dir /var/lib/coopgrid --shell /usr/sbin/nologin coopgrid
install -d -m 700 /var/lib/coopgrid
install -d -m 755 /etc/coopgrid-sim
install -d -m 2755 /etc/coopgrid # Files made here later get the service's group too.
[[ -e /etc/coopgrid/home.toml ]] ||
    "$prefix/bin/coopgrid" init /etc/coopgrid --name "$name" --state-dir /var/lib/coopgrid

# The service reads its configuration and writes only its state. This also mends a restored backup.
chown -R coopgrid: /var/lib/coopgrid
chown -R root:coopgrid /etc/coopgrid
chmod -R g+rX,go-w /etc/coopgrid
if [[ -e /etc/coopgrid/home.key ]]; then
    chown coopgrid /etc/coopgrid/home.key
    chmod 600 /etc/coopgrid/home.key
fi

if systemctl is-enabled --quiet coopgrid; then
    echo "Upgraded. The configuration, key and ledger are as they were. Look with: sudo coopgrid status"
else
    cat <<NEXT

Installed. $prefix/docs/install.md explains what is next:
  sudo coopgrid probe tcp://INVERTER:502    prints the lines for home.toml
  sudoedit /etc/coopgrid/home.toml /etc/coopgrid/street.toml
  sudo coopgrid check
  sudo systemctl enable --now coopgrid      it only watches until you set control = true
  sudo coopgrid status
NEXT
fi
