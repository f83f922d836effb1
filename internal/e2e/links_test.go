package e2e

import (
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/telos-mqtt/telos/internal/e2e/harness"
)

var (
	fencedCode  = regexp.MustCompile("(?ms)^ *```.*?^ *```")
	inlineCode  = regexp.MustCompile("`[^`]*`")
	linkTarget  = regexp.MustCompile(`(?m)\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)`)
	heading     = regexp.MustCompile(`(?m)^#{1,6} +(.*?) *$`)
	notInAnchor = regexp.MustCompile(`\]\([^)]*\)|[^\p{L}\p{N}_ -]`)
)

// anchorsOf returns the anchors that GitHub gives to the headings of a page.
func anchorsOf(page string) (anchors []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(fencedCode.ReplaceAllString(page, ""), -1) {
		anchor := strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		earlier := seen[anchor]
		seen[anchor]++
		if earlier > 0 {
			anchor = fmt.Sprint(anchor, "-", earlier)
		}
		anchors = append(anchors, anchor)
	}
	return anchors
}

// brokenLinks returns the relative links of a page that lead to no file, or to no heading in it.
func brokenLinks(t *testing.T, project fs.FS, name string) (broken []string) {
	page, err := fs.ReadFile(project, name)
	must(t, err)
	prose := inlineCode.ReplaceAllString(fencedCode.ReplaceAllString(string(page), ""), "")
	for _, match := range linkTarget.FindAllStringSubmatch(prose, -1) {
		written := match[1] + match[2]
		link, err := url.Parse(written)
		if err != nil || !link.IsAbs() && !resolves(project, name, link) {
			broken = append(broken, written)
		}
	}
	return broken
}

func resolves(project fs.FS, from string, link *url.URL) bool {
	target := from
	if link.Path != "" {
		target = path.Join(path.Dir(from), link.Path)
	}
	if link.Fragment == "" {
		_, err := fs.Stat(project, target)
		return err == nil
	}
	page, err := fs.ReadFile(project, target)
	return err == nil && slices.Contains(anchorsOf(string(page)), link.Fragment)
}

func TestEveryLinkInTheManualResolves(t *testing.T) {
	t.Parallel()
	project := os.DirFS(harness.Root(t))
	pages := []string{"README.md", "CONTRIBUTING.md"}
	must(t, fs.WalkDir(project, "docs", func(name string, _ fs.DirEntry, err error) error {
		if path.Ext(name) == ".md" {
			pages = append(pages, name)
		}
		return err
	}))
	for _, name := range pages {
		for _, link := range brokenLinks(t, project, name) {
			t.Errorf("%s links to %s, which does not exist", name, link)
		}
	}
}

func TestBrokenLinksAreFound(t *testing.T) {
	t.Parallel()
	project := fstest.MapFS{
		"README.md": {Data: []byte("# 1. The `--db` flag\n## Twice\n## Twice\n```sh\n# comment\n```\n")},
		"docs/a.md": {Data: []byte("# Own\n[a](#own) [b](../README.md#1-the---db-flag) [c](../README.md#twice-1)\n" +
			"[d](https://example.com/#x) `[e](code.md)` [f](../docs)\n" +
			"[g](#other) ![h](gone.png) [i](../README.md#comment) [`j`](README.md)\n\n[k]: gone.md\n")},
	}
	equalList(t, "the broken links", brokenLinks(t, project, "docs/a.md"),
		"#other", "gone.png", "../README.md#comment", "README.md", "gone.md")
}
