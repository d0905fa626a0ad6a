package peer;

import java.util.Map;
import org.apache.kafka.streams.state.RocksDBConfigSetter;
import org.rocksdb.BlockBasedTableConfig;
import org.rocksdb.Cache;
import org.rocksdb.LRUCache;
import org.rocksdb.Options;
import org.rocksdb.RocksDB;
import org.rocksdb.WriteBufferManager;

/** Holds the data blocks, indexes, filters and memtables of every store within one budget. */
public final class BoundedRocksDB implements RocksDBConfigSetter {
  private static Cache cache;
  private static WriteBufferManager memtables;
  private static long memtableBytes;

  /** Sets the budget. Call it before any store opens. */
  static void share(long bytes) {
    RocksDB.loadLibrary();
    // Few shards, because a file's filter is one block and must fit well within a shard.
    cache = new LRUCache(bytes, 2, false, 0.2);
    long allMemtables = bytes * 3 / 7;
    memtables = new WriteBufferManager(allMemtables, cache);
    // Eight stores then stay below the 7/8 at which the manager forces small flushes.
    memtableBytes = allMemtables / 10;
  }

  @Override
  public void setConfig(String store, Options options, Map<String, Object> settings) {
    BlockBasedTableConfig table = (BlockBasedTableConfig) options.tableFormatConfig();
    table.setBlockCache(cache);
    table.setCacheIndexAndFilterBlocks(true);
    table.setCacheIndexAndFilterBlocksWithHighPriority(true);
    table.setPinL0FilterAndIndexBlocksInCache(true);
    options.setTableFormatConfig(table);
    options.setWriteBufferManager(memtables);
    options.setWriteBufferSize(memtableBytes);
    options.setMemtablePrefixBloomSizeRatio(0.02);
    options.setMemtableWholeKeyFiltering(true);
  }

  @Override
  public void close(String store, Options options) {
    // The cache and the manager are shared, and last as long as the process.
  }
}
