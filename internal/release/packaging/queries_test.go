package packaging

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/internal/daemon/history"
	"ssrd/internal/daemon/metrics"
	"ssrd/raid"
)

func read(t *testing.T, name string) string {
	text, err := os.ReadFile(name)
	must(t, err)
	return string(text)
}

// scrape gives every metric that a server can have.
func scrape() string {
	status := control.Status{
		Status: raid.Status{Members: []raid.MemberStatus{{}}}, Stats: array.Stats{Predictors: []array.PredictorStats{{}}},
		CacheDisks: &cachedisk.Status{Disks: []cachedisk.DiskStatus{{}}}, Disks: []history.Disk{{}},
		Health: health.Report{Level: health.Warning, Problems: []health.Problem{{}}},
	}
	page := httptest.NewRecorder()
	metrics.New(func() control.Status { return status }).Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return page.Body.String()
}

// wantMetrics requires each metric of a query, with the labels by which that selects, groups or is titled.
func wantMetrics(t *testing.T, page, query, legend string) {
	for _, name := range regexp.MustCompile(`\bssrd_\w+`).FindAllString(query, -1) {
		sample := regexp.MustCompile(`(?m)^` + name + `[{ ].*`).FindString(page)
		if sample == "" {
			t.Errorf("there is no metric %s", name)
		}
		for _, match := range regexp.MustCompile(`(\w+)=~?"|by \(([^)]*)\)|{{(\w+)}}`).FindAllStringSubmatch(query+legend, -1) {
			for label := range strings.SplitSeq(match[1]+match[2]+match[3], ", ") {
				// Prometheus adds the instance.
				if label != "instance" && !regexp.MustCompile(`[{,]`+label+`=`).MatchString(sample) {
					t.Errorf("%s has no label %s", name, label)
				}
			}
		}
	}
}

func TestTheDashboardAsksOnlyForMetricsThatExist(t *testing.T) {
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	must(t, json.Unmarshal([]byte(read(t, "dashboard.json")), &dashboard))
	page, rules := scrape(), "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			wantMetrics(t, page, target.Expr, target.LegendFormat)
			rules += fmt.Sprintf("  - {record: query_%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	path := filepath.Join(t.TempDir(), "rules.yml")
	must(t, os.WriteFile(path, []byte(rules), 0o600))
	if answer := run(t, "promtool", "check", "rules", path); len(dashboard.Panels) == 0 || strings.Contains(answer, " 0 rules") {
		t.Errorf("the dashboard has no queries: %s", answer)
	}
}

func TestEveryProblemHasAnAlertOfItsLevel(t *testing.T) {
	page, rules := scrape(), strings.Split(read(t, "alerts.yml"), "- alert: ")[1:]
	for _, rule := range rules {
		wantMetrics(t, page, regexp.MustCompile(`expr: .*`).FindString(rule), "")
	}
	for kind, level := range health.Kinds {
		i := slices.IndexFunc(rules, func(rule string) bool { return strings.Contains(rule, fmt.Sprintf("ssrd_problem{kind=%q}", kind)) })
		if (i < 0) != (level == health.OK) || i >= 0 && !strings.Contains(rules[i], "severity: "+string(level)) {
			t.Errorf("%s is %s, and the rules disagree", kind, level)
		}
	}
}
