#!/bin/sh
# Make the TLS files that a cluster's scheduler, workers and driver share.
#
#     deploy/make-certs.sh [DIR]        default: $BIGCONN_TLS, or else ~/.bigconn-tls
#
# Whoever can read tls.key can run code on the cluster. The authority's own key is thrown away, so
# no other certificate can ever be admitted.
set -eu
umask 077

folder=${1:-${BIGCONN_TLS:-$HOME/.bigconn-tls}}
case $folder in /*) ;; *) folder=$PWD/$folder ;; esac
if [ -e "$folder" ]; then
    printf 'error: %s already exists. Choose another path, or delete it first.\n' "$folder" >&2
    exit 1
fi
mkdir -p "$(dirname "$folder")"
scratch=$(mktemp -d "${folder%/}.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

cat > extensions <<END
[authority]
basicConstraints = critical, CA:TRUE
keyUsage = critical, keyCertSign
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
END
request() {
    openssl ecparam -name prime256v1 -genkey -noout -out "$1.key"
    openssl req -new -key "$1.key" -subj "/CN=bigconn $2" -out "$1.csr"
}
sign() {
    said=$(openssl x509 -req -sha256 -days 825 -extfile extensions "$@" 2>&1) ||
        { printf '%s\n' "$said" >&2; exit 1; }
}
request ca authority
request tls member
sign -in ca.csr -extensions authority -signkey ca.key -out ca.crt
sign -in tls.csr -extensions member -CA ca.crt -CAkey ca.key -set_serial 2 -out tls.crt
rm ca.key ca.csr tls.csr extensions

mv "$scratch" "${folder%/}"
printf 'Wrote ca.crt, tls.crt and tls.key in %s\n' "$folder"
