import java.security.Provider;
import java.security.Security;
import java.util.*;
import javax.security.auth.callback.CallbackHandler;
import javax.security.sasl.*;
import org.apache.kafka.common.errors.SaslAuthenticationException;
import org.apache.kafka.common.security.plain.internals.PlainSaslServer;

/** PLAIN logins at four a second, like the smallest brokers of Amazon MSK. The first three are refused too. */
public class RationedLogins extends PlainSaslServer.PlainSaslServerFactory {
    private static final Deque<Long> granted = new ArrayDeque<>();
    private static int attempts;

    /** As an agent, this comes before Kafka's own provider, and puts the jar on the broker's class path. */
    public static void premain(String arguments) {
        Security.addProvider(new Provider("rationed", "1", "") {{
            put("SaslServerFactory.PLAIN", RationedLogins.class.getName());
        }});
    }

    public SaslServer createSaslServer(
            String mechanism, String protocol, String server, Map<String, ?> settings, CallbackHandler handler) {
        return new PlainSaslServer(handler) {
            public byte[] evaluateResponse(byte[] response) {
                if (!take()) {
                    throw new SaslAuthenticationException("Too many connects");
                }
                return super.evaluateResponse(response);
            }
        };
    }

    private static synchronized boolean take() {
        long now = System.nanoTime();
        granted.removeIf(at -> now - at > 1_000_000_000L);
        return ++attempts > 3 && granted.size() < 4 && granted.add(now);
    }
}
