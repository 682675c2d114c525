# shellcheck shell=sh
# The demo's `ssh`. It runs git's command in a local folder, and reaches no host.

host='@host@'
root='@root@'
python='@python@'
# A Python program that copies its input slowly, so that progress can be seen.
throttle='@throttle@'

case "$*" in *"git@$host"*) ;; *) echo "fatal: the demo reaches only $host" >&2; exit 1 ;; esac
# The last argument is the command, such as `git-upload-pack 'app.git'`.
for command; do :; done
cd "$root" || exit 1
if [ -e slow ]; then
    eval "git ${command#git-}" | "$python" -IS -c "$throttle"
else
    eval "git ${command#git-}"
fi
