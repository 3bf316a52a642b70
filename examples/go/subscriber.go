// This program subscribes to a kreservoir sampler. It keeps the latest complete snapshot (a count and a
// sample) of each reservoir (a key, or a key in one time window), and prints each change.
//
//	go run . localhost:9092 orders [OUTPUT_TOPIC]
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/twmb/franz-go/pkg/kgo"
)

// Reservoir identifies the key and window that a snapshot belongs to. It is comparable, so it can be a map key.
type Reservoir struct {
	Key      string // raw JSON, so that the null key and the empty key stay distinct
	Encoding string
	Window   string // the start of the window, or "null" if the sampler has no windows
}

// Snapshot has the members that this example needs. docs/snapshots.md lists them all.
type Snapshot struct {
	Version, Part, Parts       int
	Generation, Sequence, Seen int64
	Records                    []struct {
		Offset      int64
		Probability float64
		Value       json.RawMessage // not parsed, because a float64 would round long numbers
	}
}

type Samples struct {
	sampler    string
	generation int64
	latest     map[Reservoir]*Snapshot
	partial    map[Reservoir]*Snapshot // snapshots that are still waiting for more parts
}

func (s *Samples) Take(record *kgo.Record) {
	name := struct {
		Sampler     string
		Key, Window json.RawMessage
		Encoding    string `json:"key_encoding"`
		Part        int
	}{Window: json.RawMessage("null")}
	if json.Unmarshal(record.Key, &name) != nil || name.Sampler != s.sampler {
		return // Other samplers or programs may write to the same topic.
	}
	at := Reservoir{string(name.Key), name.Encoding, string(name.Window)}
	if record.Value == nil {
		if name.Part == 0 { // A tombstone for a later part means only that the new snapshot has fewer parts.
			s.drop(at)
		}
		return
	}
	var part Snapshot
	if json.Unmarshal(record.Value, &part) != nil {
		return
	}
	if part.Version > 1 {
		log.Fatalf("snapshots are in version %d, and this program reads version 1", part.Version)
	}
	if part.Generation < s.generation {
		return
	}
	if part.Generation > s.generation { // The sampler was reset, so all earlier snapshots are obsolete.
		s.generation = part.Generation
		clear(s.partial)
		for old := range s.latest {
			s.drop(old)
		}
	}
	if whole := s.join(at, &part); whole != nil {
		s.latest[at] = whole
		fmt.Printf(`{"key":%s,"window":%s,"seen":%d,"sampled":%d}`+"\n", at.Key, at.Window, whole.Seen, len(whole.Records))
	}
}

// join adds one part of a snapshot. It returns the snapshot once it is complete, and nil until then.
// Parts arrive in order, but log compaction may have removed some parts of a replaced snapshot.
func (s *Samples) join(at Reservoir, part *Snapshot) *Snapshot {
	before := s.partial[at]
	delete(s.partial, at)
	if part.Part > 0 {
		if before == nil || before.Sequence != part.Sequence || before.Part+1 != part.Part {
			return nil
		}
		part.Records = append(before.Records, part.Records...)
	}
	if part.Part+1 < part.Parts {
		s.partial[at] = part
		return nil
	}
	return part
}

func (s *Samples) drop(at Reservoir) {
	delete(s.partial, at)
	if s.latest[at] != nil {
		delete(s.latest, at)
		fmt.Printf(`{"key":%s,"window":%s,"gone":true}`+"\n", at.Key, at.Window)
	}
}

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: subscriber BROKERS NAME [OUTPUT_TOPIC]")
	}
	sampler, topic := os.Args[2], os.Args[2]+".samples"
	if len(os.Args) > 3 {
		topic = os.Args[3]
	}
	// The client joins no consumer group, reads from the beginning, and hides transaction markers.
	client, err := kgo.NewClient(
		kgo.SeedBrokers(strings.Split(os.Args[1], ",")...),
		kgo.ConsumeTopics(topic),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()), // The default level would deliver aborted snapshots.
	)
	if err != nil {
		log.Fatal(err)
	}
	if err := client.Ping(context.Background()); err != nil {
		log.Fatal(err)
	}
	samples := Samples{sampler: sampler, latest: map[Reservoir]*Snapshot{}, partial: map[Reservoir]*Snapshot{}}
	for {
		fetches := client.PollFetches(context.Background())
		fetches.EachError(func(topic string, partition int32, err error) {
			log.Printf("%s[%d]: %v", topic, partition, err)
		})
		fetches.EachRecord(samples.Take)
	}
}
