import com.fasterxml.jackson.databind.DeserializationFeature;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.ObjectMapper;
import com.fasterxml.jackson.databind.node.ArrayNode;
import com.fasterxml.jackson.databind.node.MissingNode;
import java.io.IOException;
import java.time.Duration;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;

/**
 * Subscribes to a kreservoir sampler. It keeps the latest complete snapshot (a count and a sample) of each
 * reservoir (a key, or a key in one time window), and prints each change.
 *
 * <pre>
 * mvn -q dependency:copy-dependencies -DoutputDirectory=lib
 * java -cp 'lib/*' Subscriber.java localhost:9092 orders [OUTPUT_TOPIC]
 * </pre>
 */
public class Subscriber {
    /** Parses decimals as BigDecimal, because a double would round long numbers in a record's value. */
    private static final ObjectMapper JSON =
            new ObjectMapper().enable(DeserializationFeature.USE_BIG_DECIMAL_FOR_FLOATS);

    /** The key and window that a snapshot belongs to. A member that the message key omits is null. */
    record Reservoir(JsonNode key, JsonNode encoding, JsonNode window) {}

    private final String sampler;
    private final Map<Reservoir, JsonNode> latest = new HashMap<>();
    /** Snapshots that are still waiting for more parts. */
    private final Map<Reservoir, JsonNode> partial = new HashMap<>();
    private long generation;

    Subscriber(String sampler) {
        this.sampler = sampler;
    }

    void take(byte[] key, byte[] value) {
        JsonNode name = parse(key);
        if (!sampler.equals(name.path("sampler").textValue())) {
            return; // Other samplers or programs may write to the same topic.
        }
        var at = new Reservoir(name.get("key"), name.get("key_encoding"), name.get("window"));
        if (value == null) {
            // A tombstone for a later part means only that the new snapshot has fewer parts.
            if (!name.has("part")) {
                drop(at);
            }
            return;
        }
        JsonNode part = parse(value);
        if (part.path("version").asInt() > 1) {
            throw new IllegalStateException("snapshots are in a version later than 1, which this program reads");
        }
        long born = part.path("generation").asLong();
        if (!part.path("records").isArray() || born < generation) {
            return;
        }
        if (born > generation) { // The sampler was reset, so all earlier snapshots are obsolete.
            generation = born;
            partial.clear();
            List.copyOf(latest.keySet()).forEach(this::drop);
        }
        JsonNode whole = join(at, part);
        if (whole != null) {
            latest.put(at, whole);
            System.out.printf("{\"key\":%s,\"window\":%s,\"seen\":%s,\"sampled\":%s}%n",
                    at.key(), at.window(), whole.get("seen"), whole.get("records").size());
        }
    }

    /**
     * Adds one part of a snapshot. Returns the snapshot once it is complete, and null until then.
     * Parts arrive in order, but log compaction may have removed some parts of a replaced snapshot.
     */
    private JsonNode join(Reservoir at, JsonNode part) {
        JsonNode before = partial.remove(at);
        int number = part.path("part").asInt();
        if (number > 0) {
            if (before == null || !before.path("sequence").equals(part.path("sequence"))
                    || before.path("part").asInt() + 1 != number) {
                return null;
            }
            var records = ((ArrayNode) before.get("records")).addAll((ArrayNode) part.get("records"));
            ((ArrayNode) part.get("records")).removeAll().addAll(records);
        }
        if (number + 1 < part.path("parts").asInt()) {
            partial.put(at, part);
            return null;
        }
        return part;
    }

    private void drop(Reservoir at) {
        partial.remove(at);
        if (latest.remove(at) != null) {
            System.out.printf("{\"key\":%s,\"window\":%s,\"gone\":true}%n", at.key(), at.window());
        }
    }

    private static JsonNode parse(byte[] json) {
        try {
            return json == null ? MissingNode.getInstance() : JSON.readTree(json);
        } catch (IOException notJson) {
            return MissingNode.getInstance();
        }
    }

    public static void main(String[] args) {
        if (args.length < 2) {
            System.err.println("usage: Subscriber BROKERS NAME [OUTPUT_TOPIC]");
            System.exit(2);
        }
        var subscriber = new Subscriber(args[1]);
        String topic = args.length > 2 ? args[2] : args[1] + ".samples";
        Map<String, Object> config = Map.of(
                "bootstrap.servers", args[0],
                "isolation.level", "read_committed", // The default level would deliver aborted snapshots.
                "auto.offset.reset", "earliest",
                "allow.auto.create.topics", false);
        var bytes = new ByteArrayDeserializer();
        try (var consumer = new KafkaConsumer<>(config, bytes, bytes)) {
            // The consumer joins no group, because it needs every partition from the beginning.
            var partitions = consumer.partitionsFor(topic);
            if (partitions.isEmpty()) {
                System.err.println("there is no topic " + topic);
                System.exit(1);
            }
            consumer.assign(partitions.stream().map(it -> new TopicPartition(topic, it.partition())).toList());
            while (true) {
                consumer.poll(Duration.ofSeconds(1)).forEach(it -> subscriber.take(it.key(), it.value()));
            }
        }
    }
}
