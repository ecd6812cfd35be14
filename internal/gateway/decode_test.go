package gateway

import (
	"encoding/json"
	"reflect"
	"testing"
)

var (
	badLists = []string{
		"", "[]", "{}", `{"messages":[]}`, `{"messages":null}`, `{"messages":[null]}`, `{"messages":[[1]]}`, `{"messages":["hello"]}`,
		`{"messages":["YQ=="`, `{"messages":["YQ=="]`, `{"messages":["YQ=="]}x`, `{"Messages":["YQ=="]}`, `{"messages":["YQ=="],"messages":["YQ=="]}`,
	}
	badCommands = []string{
		"{}", `{"operation":"swap","key":""}`, `{"operation":"get"}`, `{"operation":"get","key":"","value":""}`, `{"operation":"put","key":""}`,
		`{"operation":"cas","key":"","value":""}`, `{"operation":"cas","key":"","old":null,"value":""}`, `{"operation":"get","key":"","ttl":1}`,
	}
)

// The strict decoders may refuse more than encoding/json, but never read otherwise.

func FuzzMessages(f *testing.F) {
	for _, seed := range append(badLists, bulk(awkward...)) {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var want struct{ Messages [][]byte }
		if got, err := decodeMessages(body); err == nil && (json.Unmarshal(body, &want) != nil || !reflect.DeepEqual(got, want.Messages)) {
			t.Errorf("got %q, want %q", got, want.Messages)
		}
	})
}

func FuzzCommand(f *testing.F) {
	for _, seed := range append(badCommands, `{"operation":"cas","key":"aw==","old":"","value":"dg=="}`) {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		var want struct{ Key, Old, Value []byte }
		got, err := decodeCommand(body)
		if err == nil && (json.Unmarshal(body, &want) != nil || got.Key != string(want.Key) || string(got.Old) != string(want.Old) || string(got.Value) != string(want.Value)) {
			t.Errorf("got %+v, want %q", got, want)
		}
	})
}
