package hrana

import "strings"

// Words returns the first n tokens of sql, in upper case, past comments and
// semicolons. It knows nothing of quotes, so it serves only for leading keywords.
func Words(sql string, n int) (words []string) {
	for len(words) < n {
		var word string
		word, sql = NextWord(sql)
		if word == "" {
			break
		}
		if word != ";" {
			words = append(words, word)
		}
	}
	return words
}

// NextWord returns the first token of sql as Words would, or ";", and what follows
// it. The token is "" at the end.
func NextWord(sql string) (word, rest string) {
	for {
		sql = strings.TrimLeft(sql, " \t\r\n\f\v\x00\ufeff")
		switch {
		case sql == "":
			return "", ""
		case strings.HasPrefix(sql, "--"):
			_, sql, _ = strings.Cut(sql, "\n")
		case strings.HasPrefix(sql, "/*"):
			_, sql, _ = strings.Cut(sql[2:], "*/")
		default:
			end := max(len(sql)-len(strings.TrimLeftFunc(sql, isLetter)), 1)
			return strings.ToUpper(sql[:end]), sql[end:]
		}
	}
}

// Keyword returns the first token of sql, or "" if it holds no statement.
func Keyword(sql string) string { return strings.Join(Words(sql, 1), "") }

func isLetter(r rune) bool { return ('a' <= r && r <= 'z') || ('A' <= r && r <= 'Z') }
