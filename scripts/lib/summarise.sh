# shellcheck shell=bash
# Sourced by the scripts that time something.

# summarise FILE [COLUMN [DECIMALS]]: the median of its numbers, and their range.
summarise() {
  cut -d ' ' -f "${2:-1}" "$1" | sort -n | awk -v f="%.${3:-1}f" '{ v[NR] = $1 }
    END { printf f " (" f "-" f ")", (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2, v[1], v[NR] }'
}
