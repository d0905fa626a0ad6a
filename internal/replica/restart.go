package replica

import (
	"slices"
	"time"
)

// Strategy is framework.RestartStrategy.
type Strategy string

const (
	restartNone        Strategy = "none"
	restartExponential Strategy = "exponential"
	restartFailureRate Strategy = "failure-rate"
)

// Restarting is framework.RestartConfig.
type Restarting struct {
	Strategy    Strategy
	Delay       time.Duration
	MaxDelay    time.Duration
	MaxAttempts int
	Window      time.Duration
}

// restarts applies a strategy to a series of failures.
type restarts struct {
	Restarting
	// count is the failures since the replica last ran for a whole Window.
	count int
	// recent holds the failures within the last Window, for the failure rate.
	recent []time.Time
}

// next returns the wait before restarting an attempt that ran from began to
// failed, or false to give up.
func (r *restarts) next(began, failed time.Time) (delay time.Duration, restart bool) {
	if failed.Sub(began) >= r.Window {
		r.count = 0
	}
	r.count++
	switch r.Strategy {
	case restartNone:
		return 0, false
	case restartFailureRate:
		r.recent = slices.DeleteFunc(append(r.recent, failed), func(t time.Time) bool { return failed.Sub(t) >= r.Window })
		return r.Delay, len(r.recent) <= r.MaxAttempts
	}
	delay = r.Delay
	for i := 1; r.Strategy == restartExponential && i < r.count && delay < r.MaxDelay; i++ {
		delay = min(2*delay, r.MaxDelay)
	}
	return delay, r.MaxAttempts == 0 || r.count <= r.MaxAttempts
}
