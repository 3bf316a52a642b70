import com.fasterxml.jackson.core.JsonFactory;
import com.fasterxml.jackson.core.JsonParser;
import com.fasterxml.jackson.core.JsonToken;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.time.Duration;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Locale;
import java.util.Map;
import java.util.Properties;
import java.util.concurrent.ThreadLocalRandom;
import org.apache.kafka.common.serialization.Serde;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.StreamsBuilder;
import org.apache.kafka.streams.kstream.KStream;
import org.apache.kafka.streams.kstream.Materialized;
import org.apache.kafka.streams.kstream.Produced;
import org.apache.kafka.streams.processor.PunctuationType;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;
import org.apache.kafka.streams.state.Stores;

/**
 * Algorithm R for each key in Kafka Streams, in two styles: "dsl" and "heap".
 *
 * <p>Arguments: STYLE BOOTSTRAP TOPIC NAME RECORDS SIZE FIELD CUTOFF_SECONDS, where FIELD is empty for the
 * Kafka key. It ends by printing the records it sampled, and the time and CPU they took, as JSON.
 */
public final class Streams {
    static final Duration INTERVAL = Duration.ofSeconds(10);
    static final String STORE = "reservoirs";
    static final Serde<Reservoir> RESERVOIR =
            Serdes.serdeFrom((topic, reservoir) -> reservoir.encode(), (topic, bytes) -> Reservoir.decode(bytes));

    static int size;
    static Stopwatch stopwatch;

    public static void main(String[] args) {
        String style = args[0], bootstrap = args[1], topic = args[2], name = args[3], field = args[6];
        size = Integer.parseInt(args[5]);
        stopwatch = new Stopwatch(Long.parseLong(args[4]), Double.parseDouble(args[7]));

        StreamsBuilder builder = new StreamsBuilder();
        KStream<String, byte[]> records = builder.stream(topic);
        if (!field.isEmpty()) {
            records = records.<String, byte[]>process(() -> new KeyByField(field)).repartition();
        }
        KStream<String, Reservoir> samples;
        if (style.equals("dsl")) {
            samples = records.groupByKey()
                    .aggregate(Reservoir::new, (key, value, reservoir) -> reservoir.add(value),
                            Materialized.with(Serdes.String(), RESERVOIR))
                    .toStream();
        } else {
            builder.addStateStore(
                    Stores.keyValueStoreBuilder(Stores.inMemoryKeyValueStore(STORE), Serdes.String(), RESERVOIR));
            samples = records.process(OnHeap::new, STORE);
        }
        samples.to(name + ".samples", Produced.with(Serdes.String(), RESERVOIR));

        Properties config = new Properties();
        config.put("bootstrap.servers", bootstrap);
        config.put("application.id", name);
        config.put("state.dir", "state");
        config.put("default.key.serde", Serdes.StringSerde.class);
        config.put("default.value.serde", Serdes.ByteArraySerde.class);
        config.put("processing.guarantee", "exactly_once_v2");
        config.put("commit.interval.ms", INTERVAL.toMillis());
        config.put("statestore.cache.max.bytes", 256L << 20);
        config.put("producer.transaction.timeout.ms", 120_000);
        config.put("producer.compression.type", "lz4");
        config.put("producer.batch.size", 256 << 10);
        KafkaStreams streams = new KafkaStreams(builder.build(), config);
        streams.setUncaughtExceptionHandler(error -> {
            error.printStackTrace();
            Runtime.getRuntime().halt(1);
            return null;
        });
        streams.start();
    }

    static final class Reservoir {
        long seen;
        boolean changed;
        final List<byte[]> slots = new ArrayList<>();

        Reservoir add(byte[] value) {
            if (++seen <= size) {
                slots.add(value);
            } else {
                long slot = ThreadLocalRandom.current().nextLong(seen);
                if (slot < size) {
                    slots.set((int) slot, value);
                }
            }
            stopwatch.sampled();
            return this;
        }

        byte[] encode() {
            int length = Long.BYTES;
            for (byte[] slot : slots) {
                length += Integer.BYTES + slot.length;
            }
            ByteBuffer buffer = ByteBuffer.allocate(length).putLong(seen);
            for (byte[] slot : slots) {
                buffer.putInt(slot.length).put(slot);
            }
            return buffer.array();
        }

        static Reservoir decode(byte[] bytes) {
            if (bytes == null) {
                return null;
            }
            ByteBuffer buffer = ByteBuffer.wrap(bytes);
            Reservoir reservoir = new Reservoir();
            reservoir.seen = buffer.getLong();
            while (buffer.hasRemaining()) {
                byte[] slot = new byte[buffer.getInt()];
                buffer.get(slot);
                reservoir.slots.add(slot);
            }
            return reservoir;
        }
    }

    /** Writes its store on a timer rather than with each commit, so a crash can lose counts. */
    static final class OnHeap extends ContextualProcessor<String, byte[], String, Reservoir> {
        final Map<String, Reservoir> reservoirs = new HashMap<>();
        final List<String> changed = new ArrayList<>();
        KeyValueStore<String, Reservoir> store;

        @Override
        public void init(ProcessorContext<String, Reservoir> context) {
            super.init(context);
            store = context.getStateStore(STORE);
            try (var restored = store.all()) {
                restored.forEachRemaining(entry -> reservoirs.put(entry.key, entry.value));
            }
            context.schedule(INTERVAL, PunctuationType.WALL_CLOCK_TIME, this::publish);
        }

        @Override
        public void process(Record<String, byte[]> record) {
            Reservoir reservoir = reservoirs.computeIfAbsent(record.key(), key -> new Reservoir());
            if (!reservoir.add(record.value()).changed) {
                reservoir.changed = true;
                changed.add(record.key());
            }
        }

        void publish(long now) {
            for (String key : changed) {
                Reservoir reservoir = reservoirs.get(key);
                reservoir.changed = false;
                store.put(key, reservoir);
                context().forward(new Record<>(key, reservoir, now));
            }
            changed.clear();
        }
    }

    /** Parses only as far as the field. */
    static final class KeyByField extends ContextualProcessor<String, byte[], String, byte[]> {
        static final JsonFactory JSON = new JsonFactory();
        final String field;

        KeyByField(String field) {
            this.field = field;
        }

        @Override
        public void process(Record<String, byte[]> record) {
            context().forward(record.withKey(read(record.value())));
            if (stopwatch.readTheLast()) {
                // Otherwise the last records would wait, on the clock, for the commit interval to end.
                context().commit();
            }
        }

        String read(byte[] value) {
            try (JsonParser parser = JSON.createParser(value)) {
                parser.nextToken();
                while (parser.nextToken() == JsonToken.FIELD_NAME) {
                    boolean found = parser.currentName().equals(field);
                    parser.nextToken();
                    if (found) {
                        return parser.getText();
                    }
                    parser.skipChildren();
                }
                return null;
            } catch (IOException error) {
                throw new UncheckedIOException(error);
            }
        }
    }

    /**
     * A run that finishes is timed from the first record read. One that is cut off is timed from the first
     * record sampled, or it would be charged for repartitioning records that it is not credited with.
     */
    static final class Stopwatch {
        record Clocks(double seconds, double cpuSeconds) {
            static Clocks now() {
                Duration cpu = ProcessHandle.current().info().totalCpuDuration().orElseThrow();
                return new Clocks(System.nanoTime() / 1e9, cpu.toNanos() / 1e9);
            }
        }

        final long records;
        final double cutoffSeconds;
        long read, sampled;
        Clocks firstRead, firstSampled;

        Stopwatch(long records, double cutoffSeconds) {
            this.records = records;
            this.cutoffSeconds = cutoffSeconds;
        }

        boolean readTheLast() {
            if (read++ == 0) {
                firstRead = Clocks.now();
            }
            return read == records;
        }

        void sampled() {
            if (sampled++ == 0) {
                firstSampled = Clocks.now();
            }
            if (sampled == records) {
                finish(firstRead == null ? firstSampled : firstRead);
            } else if (sampled % 1024 == 0 && System.nanoTime() / 1e9 - firstSampled.seconds > cutoffSeconds) {
                finish(firstSampled);
            }
        }

        void finish(Clocks since) {
            Clocks now = Clocks.now();
            System.out.printf(Locale.ROOT, "{\"records\": %d, \"seconds\": %f, \"cpu_seconds\": %f}%n",
                    sampled, now.seconds - since.seconds, now.cpuSeconds - since.cpuSeconds);
            Runtime.getRuntime().halt(0);
        }
    }
}
