#!/bin/sh
# `cargo build --release` for WebAssembly in the current folder, with no path of this machine in
# the result. `wattloop plugin build` and scripts/build-plugins both run it.
#
# It takes the installed wasm32-unknown-unknown target, or else builds the standard library from
# Debian's packages. WATTLOOP_WASM_TOOLCHAIN=debian asks for the second way.
set -eu
target=wasm32-unknown-unknown

if [ "${WATTLOOP_WASM_TOOLCHAIN:-}" != debian ] &&
    [ -d "$(rustc --print target-libdir --target $target 2>/dev/null)" ]; then
    sysroot=$(rustc --print sysroot)
elif sysroot=$(/usr/bin/rustc --print sysroot 2>/dev/null) && [ -x /usr/bin/cargo ] &&
    [ -d "$sysroot/lib/rustlib/src/rust/library" ]; then
    linker=$(rustc --print target-libdir)/../bin/rust-lld
    [ -x "$linker" ] || linker=wasm-ld
    export CARGO_TARGET_WASM32_UNKNOWN_UNKNOWN_LINKER="$linker"
    export PATH=/usr/bin:/bin RUSTC=/usr/bin/rustc RUSTC_BOOTSTRAP=1
    set -- -Zbuild-std=std,panic_abort "$@"
else
    echo "Rust for WebAssembly is missing: run \`rustup target add $target\`," >&2
    echo "or on Debian \`apt-get install rustc-web cargo-web rust-web-src lld\`" >&2
    exit 1
fi

# Of the prefixes that match a path, the last one counts. The separator allows spaces in them.
remap=$(printf '\037%s' \
    "--remap-path-prefix=$(dirname "$(pwd -P)")/=" \
    "--remap-path-prefix=$(pwd -P)/=" \
    "--remap-path-prefix=${CARGO_HOME:-${HOME:-}/.cargo}=cargo" \
    "--remap-path-prefix=$sysroot/lib/rustlib=rust")
# A small stack keeps a fresh instance cheap.
export CARGO_ENCODED_RUSTFLAGS="-Clink-arg=-zstack-size=262144$remap"
exec cargo build --release --target $target "$@"
