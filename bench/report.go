package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"slices"
	"text/tabwriter"
	"time"
)

// result is one row. README.md defines the fields.
type result struct {
	Workload         string  `json:"workload"`
	Engine           string  `json:"engine"`
	RecordsPerSecond float64 `json:"records_per_second"`
	CPUSeconds       float64 `json:"cpu_seconds"`
	PeakRSSBytes     float64 `json:"peak_rss_bytes"`

	Records float64 `json:"records"`
	Seconds float64 `json:"seconds"`
	Keys    int     `json:"keys"`
	Runs    int     `json:"runs"`

	AllocsPerRecord       float64 `json:"allocs_per_record,omitempty"`
	RestoredRecords       float64 `json:"restored_records,omitempty"`
	LongestPauseSeconds   float64 `json:"longest_pause_seconds,omitempty"`
	LongestDelaySeconds   float64 `json:"longest_delay_seconds,omitempty"`
	SessionTimeoutSeconds float64 `json:"session_timeout_seconds,omitempty"`
}

func newResult(workload, engine string, records int64, elapsed time.Duration, used resources) result {
	return result{
		Workload: workload, Engine: engine,
		Records: float64(records), Seconds: elapsed.Seconds(), RecordsPerSecond: float64(records) / elapsed.Seconds(),
		CPUSeconds: used.cpu.Seconds(), PeakRSSBytes: float64(used.peakRSS),
	}
}

// measured lists the fields that vary from run to run, each with the decimals
// that it is reported to.
var measured = []struct {
	of       func(*result) *float64
	decimals int
}{
	{func(r *result) *float64 { return &r.RecordsPerSecond }, 0},
	{func(r *result) *float64 { return &r.CPUSeconds }, 2},
	{func(r *result) *float64 { return &r.PeakRSSBytes }, 0},
	{func(r *result) *float64 { return &r.Records }, 0},
	{func(r *result) *float64 { return &r.Seconds }, 3},
	{func(r *result) *float64 { return &r.AllocsPerRecord }, 4},
	{func(r *result) *float64 { return &r.RestoredRecords }, 0},
	{func(r *result) *float64 { return &r.LongestPauseSeconds }, 3},
	{func(r *result) *float64 { return &r.LongestDelaySeconds }, 3},
}

// medians merges the runs of each workload and engine, field by field.
func medians(results []result) []result {
	var merged []result
	for _, workload := range groupBy(results, func(r result) string { return r.Workload }) {
		for _, runs := range groupBy(workload, func(r result) string { return r.Engine }) {
			row := runs[0]
			row.Runs = len(runs)
			for _, field := range measured {
				values := make([]float64, len(runs))
				for i := range runs {
					values[i] = *field.of(&runs[i])
				}
				slices.Sort(values)
				median := (values[(len(runs)-1)/2] + values[len(runs)/2]) / 2
				scale := math.Pow10(field.decimals)
				*field.of(&row) = math.Round(median*scale) / scale
			}
			merged = append(merged, row)
		}
	}
	return merged
}

// groupBy keeps the order in which keys first appear.
func groupBy(results []result, key func(result) string) [][]result {
	var groups [][]result
	for _, r := range results {
		i := slices.IndexFunc(groups, func(g []result) bool { return key(g[0]) == key(r) })
		if i < 0 {
			i, groups = len(groups), append(groups, nil)
		}
		groups[i] = append(groups[i], r)
	}
	return groups
}

func writeJSON(w io.Writer, results []result) error {
	encoder := json.NewEncoder(w)
	for _, r := range results {
		if err := encoder.Encode(r); err != nil {
			return err
		}
	}
	return nil
}

// writeTable takes rows that are all of pauses, or all of throughput.
func writeTable(w io.Writer, results []result) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	pauses := results[0].SessionTimeoutSeconds > 0
	if pauses {
		fmt.Fprintln(table, "workload\tengine\tlongest pause s\tlongest delay s\trestored\tCPU s\tpeak RSS MiB\tMillrace's pause to this")
	} else {
		fmt.Fprintln(table, "workload\tengine\trecords/s\ttimed s\tCPU s\tpeak RSS MiB\tMillrace's speed to this")
	}
	for _, rows := range groupBy(results, func(r result) string { return r.Workload }) {
		ours := slices.IndexFunc(rows, func(r result) bool { return r.Engine == engineMillrace })
		for i, r := range rows {
			figure := func(r result) float64 { return r.RecordsPerSecond }
			columns := fmt.Sprintf("%.0f\t%.1f", r.RecordsPerSecond, r.Seconds)
			if pauses {
				figure = func(r result) float64 { return r.LongestPauseSeconds }
				columns = fmt.Sprintf("%.2f\t%.2f\t%.0f", r.LongestPauseSeconds, r.LongestDelaySeconds, r.RestoredRecords)
			}
			ratio := "-"
			if ours >= 0 && i != ours {
				ratio = fmt.Sprintf("%.2fx", figure(rows[ours])/figure(r))
			}
			fmt.Fprintf(table, "%s\t%s\t%s\t%.1f\t%.0f\t%s\n", r.Workload, r.Engine, columns, r.CPUSeconds, r.PeakRSSBytes/(1<<20), ratio)
		}
	}
	return table.Flush()
}
