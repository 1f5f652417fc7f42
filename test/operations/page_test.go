package operations

import (
	"context"
	"html"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// render returns the document once its scripts have run. WALRUST_SCREENSHOT names a
// file for a picture of it.
func render(t *testing.T, url string) string {
	t.Helper()
	browser, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatalf("chromium is missing, and `make hosts` installs it: %v", err)
	}
	args := []string{"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--user-data-dir=" + t.TempDir(), "--virtual-time-budget=1500", "--window-size=1100,1150", "--dump-dom"}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it refuses to start otherwise
	}
	if path := os.Getenv("WALRUST_SCREENSHOT"); path != "" {
		args = append(args, "--screenshot="+path)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*harness.Patience)
	defer cancel()
	dom, err := exec.CommandContext(ctx, browser, append(args, url)...).Output()
	require.OK(t, err)
	return regexp.MustCompile(`(?s)<script>.*</script>`).ReplaceAllString(string(dom), "")
}

func TestPageShowsTheClusterAndKeepsNamesAsText(t *testing.T) {
	t.Parallel()
	const node, name, address = "<b>old", "<i>app.db", "http://127.0.0.1/<img src=x>"
	c := harness.NewCluster(t, harness.Directory, "name="+name)
	a := named(c, "a").StartShell().Open(db, "node="+node, "address="+address)
	commit(a, "CREATE TABLE t(x)")
	b := named(c, "b").StartShell().Open(db, withAdmin)
	b.Exec("PRAGMA walrust_promote")
	commit(b, "INSERT INTO t VALUES(1)")
	admin := adminOf(t, b)
	admin.await("/topology", http.StatusOK, `"role":"follower"`)

	dom := render(t, admin.url+"/#token="+token)
	cell := func(texts ...string) string {
		for i, text := range texts {
			texts[i] = "<td>" + html.EscapeString(text) + "</td>"
		}
		return strings.Join(texts, "")
	}
	require.Mentions(t, dom, "walrust: b</h1>", "leader in epoch 2, ready", `<main id="main">`, `<div id="bucket">`, `<polyline id="lag" points="0,`,
		cell(name, "leader", "3145728"), cell("b", "leader"), cell(node, "follower", address), cell("1", node), cell("handover"), "3 in all", cell("1048576"))
	for _, markup := range []string{"<b>", "<i>", "<img", token} {
		require.Equal(t, "whether the page has "+markup, strings.Contains(dom, markup), false)
	}
	require.Equal(t, "whether the page names another site", strings.Contains(admin.get("/ui", http.StatusOK), "://"), false)
}
