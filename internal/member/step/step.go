// Package step holds what the effects of all a member's state machines have in
// common: events for the operator, and the time of the next step.
package step

import (
	"fmt"
	"slices"
	"time"
)

// StuckTimeouts is how many timeouts must pass without progress before a member
// stops believing that what its peers claim to hold will arrive.
const StuckTimeouts = 8

// Level says how much an event matters.
type Level int

// An Alarm needs an operator. A Warning is being dealt with.
const (
	Info Level = iota
	Warning
	Alarm
)

// Event is something that an operator may want to know.
type Event struct {
	Level Level
	Text  string
	// Damage is set if it tells of damage that has just been found. That is news even
	// while the log is replayed.
	Damage bool
}

// Out is the common part of a machine's effects.
type Out struct {
	Events []Event
	// Again is when to step the machine even if nothing happens, or the zero time.
	Again time.Time
}

// Note adds an event.
func (o *Out) Note(level Level, format string, args ...any) {
	o.Events = append(o.Events, Event{Level: level, Text: fmt.Sprintf(format, args...)})
}

// NoteDamage adds a warning of damage.
func (o *Out) NoteDamage(format string, args ...any) {
	o.Events = append(o.Events, Event{Level: Warning, Text: fmt.Sprintf(format, args...), Damage: true})
}

// Retract drops the events from that index on, but for those of damage.
func (o *Out) Retract(from int) {
	kept := slices.DeleteFunc(o.Events[from:], func(e Event) bool { return !e.Damage })
	o.Events = o.Events[:from+len(kept)]
}

// Wake asks for a step at t at the latest. It ignores the zero time.
func (o *Out) Wake(t time.Time) {
	if !t.IsZero() && (o.Again.IsZero() || t.Before(o.Again)) {
		o.Again = t
	}
}

// Due reports whether t has come. If it has not, Due asks for a step at t.
func (o *Out) Due(now, t time.Time) bool {
	if now.Before(t) {
		o.Wake(t)
		return false
	}
	return true
}

// Merge adds the events and the wake-up time of another machine.
func (o *Out) Merge(other Out) {
	o.Events = append(o.Events, other.Events...)
	o.Wake(other.Again)
}
