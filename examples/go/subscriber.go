// A subscriber that keeps the latest whole snapshot of each reservoir, and prints each change.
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

// Reservoir is what a message's key names, less the part. It is comparable, so it can key a map.
type Reservoir struct {
	Key      string // as JSON, which tells null from ""
	Encoding string
	Window   string // its start, or "null" for all time
}

// Snapshot has the members that this example needs. docs/snapshots.md lists them all.
type Snapshot struct {
	Version, Part, Parts       int
	Generation, Sequence, Seen int64
	Records                    []struct {
		Offset      int64
		Probability float64
		Value       json.RawMessage // left raw, since a float64 would round long numbers
	}
}

type Samples struct {
	sampler    string
	generation int64
	latest     map[Reservoir]*Snapshot
	partial    map[Reservoir]*Snapshot // the parts so far, joined
}

func (s *Samples) Take(record *kgo.Record) {
	name := struct {
		Sampler     string
		Key, Window json.RawMessage
		Encoding    string `json:"key_encoding"`
		Part        int
	}{Window: json.RawMessage("null")}
	if json.Unmarshal(record.Key, &name) != nil || name.Sampler != s.sampler {
		return // The topic may be shared.
	}
	at := Reservoir{string(name.Key), name.Encoding, string(name.Window)}
	if record.Value == nil {
		if name.Part == 0 { // The tombstone of a later part only says that the snapshot has shrunk.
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
	if part.Generation > s.generation { // The sampler was reset, and counts the same input again.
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

// Parts come in order, but compaction may have taken some of a snapshot that has since been replaced.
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
	// It joins no group, starts from the beginning, and leaves out transaction markers.
	client, err := kgo.NewClient(
		kgo.SeedBrokers(strings.Split(os.Args[1], ",")...),
		kgo.ConsumeTopics(topic),
		kgo.FetchIsolationLevel(kgo.ReadCommitted()), // By default, it would see aborted snapshots.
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
