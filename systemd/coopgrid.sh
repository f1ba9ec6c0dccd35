#!/bin/sh
# Installed as /usr/bin/coopgrid. Three commands write to the state directory; under sudo they run as the
# service's user, so that they leave no file there that the service cannot open.
case "$(id -u) ${1-}" in
"0 run" | "0 release" | "0 setup")
    umask 077
    exec setpriv --reuid coopgrid --regid coopgrid --groups dialout /opt/coopgrid/bin/coopgrid "$@"
    ;;
esac
exec /opt/coopgrid/bin/coopgrid "$@"
