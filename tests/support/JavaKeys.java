import java.util.HexFormat;
import java.util.UUID;
import org.apache.kafka.common.serialization.IntegerSerializer;
import org.apache.kafka.common.serialization.LongSerializer;
import org.apache.kafka.common.serialization.StringSerializer;
import org.apache.kafka.common.serialization.UUIDSerializer;
import org.apache.kafka.streams.kstream.SessionWindowedSerializer;
import org.apache.kafka.streams.kstream.TimeWindowedSerializer;
import org.apache.kafka.streams.kstream.Windowed;
import org.apache.kafka.streams.kstream.internals.SessionWindow;
import org.apache.kafka.streams.kstream.internals.TimeWindow;

/** Prints, in hex, what Kafka's own serializers make of each argument, such as long=42. */
public class JavaKeys {
    static final long START = 1_709_208_000_000L, END = START + 60_000;

    public static void main(String[] arguments) {
        for (String argument : arguments) {
            String[] parts = argument.split("=");
            byte[] key = switch (parts[0]) {
                case "long" -> new LongSerializer().serialize("t", Long.valueOf(parts[1]));
                case "int" -> new IntegerSerializer().serialize("t", Integer.valueOf(parts[1]));
                case "windowed" -> new TimeWindowedSerializer<>(new StringSerializer())
                    .serialize("t", new Windowed<>(parts[1], new TimeWindow(START, END)));
                case "session-long" -> new SessionWindowedSerializer<>(new LongSerializer())
                    .serialize("t", new Windowed<>(Long.valueOf(parts[1]), new SessionWindow(START, END)));
                default -> new UUIDSerializer().serialize("t", UUID.fromString(parts[1]));
            };
            System.out.println(HexFormat.of().formatHex(key));
        }
    }
}
