import java.io.*;
import java.nio.file.*;
import java.util.*;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.kafka.server.log.remote.storage.*;

/** Tiered storage in memory, as slow to answer as a distant object store. */
public class SlowTier implements RemoteStorageManager {
    private static final long DELAY_MS = 700;
    private final Map<String, byte[]> objects = new ConcurrentHashMap<>();

    public Optional<RemoteLogSegmentMetadata.CustomMetadata> copyLogSegmentData(
            RemoteLogSegmentMetadata segment, LogSegmentData data) throws RemoteStorageException {
        try {
            objects.put(name(segment, "LOG"), Files.readAllBytes(data.logSegment()));
            objects.put(name(segment, IndexType.OFFSET), Files.readAllBytes(data.offsetIndex()));
            objects.put(name(segment, IndexType.TIMESTAMP), Files.readAllBytes(data.timeIndex()));
        } catch (IOException error) {
            throw new RemoteStorageException(error);
        }
        return Optional.empty();
    }

    public InputStream fetchLogSegment(RemoteLogSegmentMetadata segment, int start) throws RemoteStorageException {
        return fetchLogSegment(segment, start, Integer.MAX_VALUE - 1);
    }

    public InputStream fetchLogSegment(RemoteLogSegmentMetadata segment, int start, int last)
            throws RemoteStorageException {
        try {
            Thread.sleep(DELAY_MS);
        } catch (InterruptedException error) {
            throw new RemoteStorageException(error);
        }
        byte[] log = objects.get(name(segment, "LOG"));
        return new ByteArrayInputStream(log, start, Math.min(last + 1, log.length) - start);
    }

    public InputStream fetchIndex(RemoteLogSegmentMetadata segment, IndexType type) {
        return new ByteArrayInputStream(objects.getOrDefault(name(segment, type), new byte[0]));
    }

    public void deleteLogSegmentData(RemoteLogSegmentMetadata segment) {}

    public void configure(Map<String, ?> settings) {}

    public void close() {}

    private static String name(RemoteLogSegmentMetadata segment, Object part) {
        return segment.remoteLogSegmentId().id() + "/" + part;
    }
}
