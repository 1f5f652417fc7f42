# Prints what Tab offers after the words given as arguments.
source /usr/share/bash-completion/bash_completion
_completion_loader walrust
COMP_WORDS=("$@")
COMP_CWORD=$(($# - 1))
COMP_LINE="$*"
COMP_POINT=${#COMP_LINE}
function=$(complete -p walrust | sed 's/.*-F \([^ ]*\).*/\1/')
"$function"
echo "${COMPREPLY[@]}"
