import java.util.HexFormat;
import java.util.UUID;
import org.apache.kafka.common.serialization.IntegerSerializer;
import org.apache.kafka.common.serialization.LongSerializer;
import org.apache.kafka.common.serialization.UUIDSerializer;

/** Prints, in hex, what Kafka's own serializers make of each argument, such as long=42. */
public class JavaKeys {
    public static void main(String[] arguments) {
        for (String argument : arguments) {
            String[] parts = argument.split("=");
            byte[] key = switch (parts[0]) {
                case "long" -> new LongSerializer().serialize("t", Long.valueOf(parts[1]));
                case "int" -> new IntegerSerializer().serialize("t", Integer.valueOf(parts[1]));
                default -> new UUIDSerializer().serialize("t", UUID.fromString(parts[1]));
            };
            System.out.println(HexFormat.of().formatHex(key));
        }
    }
}
