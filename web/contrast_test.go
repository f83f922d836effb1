package web_test

import "testing"

// faintTexts lists each text, field and placeholder whose contrast with what is behind it is below WCAG's 4.5 to 1.
const faintTexts = `(() => {
	const channels = (colour) => colour.match(/[\d.]+/g).map(Number);
	const over = ([r, g, b, alpha = 1], below) => [r, g, b].map((c, i) => c * alpha + below[i] * (1 - alpha));
	const behind = (e) => (e ? over(channels(getComputedStyle(e).backgroundColor), behind(e.parentElement)) : [255, 255, 255]);
	const opacity = (e) => (e ? getComputedStyle(e).opacity * opacity(e.parentElement) : 1);
	const linear = (c) => (c <= 0.04045 ? c / 12.92 : ((c + 0.055) / 1.055) ** 2.4);
	const light = (colour) => colour.reduce((sum, c, i) => sum + linear(c / 255) * [0.2126, 0.7152, 0.0722][i], 0.05);
	const faint = new Set();
	const check = (e, style) => {
		const [r, g, b, alpha = 1] = channels(e instanceof SVGElement ? style.fill : style.color);
		if (alpha === 0 && e.matches("textarea")) return; // the editor types over a highlighted copy, which is checked
		const paper = behind(e), ink = over([r, g, b, alpha * opacity(e)], paper);
		const ratio = Math.max(light(ink) / light(paper), light(paper) / light(ink));
		if (!(ratio >= 4.5)) faint.add(e.tagName + "." + e.getAttribute("class") + " " + ratio.toFixed(2));
	};
	for (const e of document.querySelectorAll("body *:not(title)")) {
		const hasText = [...e.childNodes].some((n) => n.nodeType === Node.TEXT_NODE && n.data.trim());
		if (!e.checkVisibility()) continue;
		if (hasText || e.matches("select, textarea, input:not([type=checkbox], [type=radio])")) check(e, getComputedStyle(e));
		if (e.placeholder) check(e, getComputedStyle(e, "::placeholder"));
	}
	return [...faint].join("; ");
})()`

func TestAllTextHasEnoughContrastInBothThemes(t *testing.T) {
	s := fleet(t, "car7")
	b := signedIn(t, s, s.Token)
	check := func() {
		for _, scheme := range []string{"light", "dark"} {
			b.prefer(scheme)
			if faint := b.eval(faintTexts); faint != "" {
				t.Errorf("in the %s theme, %s has too little contrast in: %s", scheme, b.eval(`location.href`), faint)
			}
		}
	}
	for _, sight := range sights {
		sight.visit(b, "car7")
		check()
	}
	for _, page := range []string{"/audit?topic=cars/car7", "/audit?since=never", "/audit/reports?format=html",
		"/no-such-page"} {
		b.open(page)
		check()
	}
	b.open("/")
	b.press("Sign out")
	check()

	b.eval(`document.querySelector("h1").style.color = "#555"`)
	if b.eval(faintTexts) == "" {
		t.Error("grey text on a dark page passes the check")
	}
}
