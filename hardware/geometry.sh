# What the scripts that take a geometry share. It is sourced, not run.

fail() {
    echo "error: $2" >&2
    exit "$1"
}

# Turns `stages=12,rows=48` into the array `parameters`: (ROWS=48 STAGES=12). The last setting wins.
# Sets `top` to the core's module, which is p3_compact if the geometry has the word `compact`.
read_geometry() {
    top=p3_core
    local setting settings
    local -A values=()
    IFS=', ' read -ra settings <<<"${1^^}"
    for setting in "${settings[@]}"; do
        [[ $setting == DEFAULT ]] && continue
        [[ $setting == COMPACT ]] && top=p3_compact && continue
        [[ $setting =~ ^[A-Z_]+=(0|[1-9][0-9]{0,3})$ ]] ||
            fail 2 "a geometry is \`compact\` or \`default\`, or such as \`compact,engines=1\` or \`stages=12,rows=48\`"
        values[${setting%=*}]=$setting
    done
    mapfile -t parameters < <(for setting in "${values[@]}"; do echo "$setting"; done | sort)
}
